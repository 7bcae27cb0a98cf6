"""The trust-region method. It sees a loss only through `Objective`."""
