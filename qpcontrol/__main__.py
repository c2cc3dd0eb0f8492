from qpcontrol.cli import main

main()
