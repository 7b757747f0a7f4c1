"""The statistics: their columns on the device, and their reading on the host."""
