"""The public ways into the loop. Each picks the parts that it runs with."""
