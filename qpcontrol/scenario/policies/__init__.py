"""The types of `[policies.NAME]`. Each module is one type, and its class `Settings` a `PolicySection`."""
