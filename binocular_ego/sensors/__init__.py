"""From what the sensors send to frames: events, their histories, the pairing of images, and the loop over them."""
