"""Dense scans: stereo depth, fused over the refined path."""
