"""Many small subgroups, brought into memory and solved together."""
