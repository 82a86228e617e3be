"""Camera models, kinematics, joint history and the pairing of frames."""
