"""The statistics: their columns on the device, and their linearisation on the host."""
