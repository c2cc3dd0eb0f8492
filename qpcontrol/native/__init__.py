"""From SX expressions to machine code, through LLVM and with no C compiler."""
