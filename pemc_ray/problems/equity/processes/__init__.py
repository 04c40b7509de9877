"""Processes for the price. Each file defines `PROCESS`."""
