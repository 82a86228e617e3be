"""binocular-ego settings"""

from __future__ import annotations

import argparse

from binocular_ego.cli.options import add_config, settings_of
from binocular_ego.io.yaml_files import settings_text

add_arguments = add_config


def execute(options: argparse.Namespace) -> None:
    print(settings_text(settings_of(options)), end="")
