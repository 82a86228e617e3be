# The simulated head.
format_version: 1

gaze:
  # auto, independent, verged or fixed.
  policy: auto

head:
  backend: simulator
