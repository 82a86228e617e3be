"""What is known of the state, one family of factors to a file."""
