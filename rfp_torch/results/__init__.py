"""What a solve returns, and how it is printed, drawn and stored."""
