"""What a design says of itself before there is an outcome."""
