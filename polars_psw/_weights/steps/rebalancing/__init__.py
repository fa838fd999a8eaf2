"""Rebalancing, which moves the weights until each group has the target's means."""
