# The points are in the header's frame.
std_msgs/Header header
Fixation left
Fixation right
bool verged
