"""The parts of an `sde`, from the user's terms to the kernel's."""
