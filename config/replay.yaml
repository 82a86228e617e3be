# For bags. Topics are found as `binocular-ego run` finds them; name them under `input` if that is in doubt.
format_version: 1

ros:
  # On a recording, a late pose is better than a dropped frame.
  queue_size: 30
