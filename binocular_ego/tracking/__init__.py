"""Stage 1: images and joint angles in, tracks out."""
