"""The sliding-window least-squares machinery that both estimating stages share."""
