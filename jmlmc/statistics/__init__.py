"""What is estimated from the samples."""
