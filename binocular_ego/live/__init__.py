"""What a live system needs around the stages, whatever carries its messages."""
