"""Images and joint angles in, tracks out."""
