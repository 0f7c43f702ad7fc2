"""What data say about nonlinearity and variation."""
