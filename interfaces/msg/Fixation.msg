uint8 SEARCHING=0  # Turning to look for something to fixate
uint8 SHIFTING=1   # On its way to a new point
uint8 PURSUING=2   # Holding the point at the image's centre
uint8 HOLDING=3    # Keeping its joints still

uint8 state
int64 track                # The id of the fixated track, or -1
geometry_msgs/Point point  # NaN if there is none
float64 offset             # The point's distance from the image's centre in pixels, NaN if it is not seen
