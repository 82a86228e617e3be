"""What is made of the keyframes that the window retires: the refined path and the map."""
