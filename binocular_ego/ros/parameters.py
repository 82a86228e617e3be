"""The settings as ROS parameters."""

from __future__ import annotations

from dataclasses import Field
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from binocular_ego.io.presets import settings_file
from binocular_ego.io.yaml_files import read_settings
from binocular_ego.settings import Settings, allowed_values


def declare_settings(node: Node) -> Settings:
    """The `config` file's settings, with the node's parameter overrides over them. The node declares those itself."""
    config = declare(node, "config", "", "A settings file, as `binocular-ego settings` prints it.")
    overrides = {
        name: parameter.value
        for name, parameter in node.get_parameters_by_prefix("").items()
        if "." in name and not name.startswith("qos_overrides.")
    }
    settings = (read_settings(settings_file(config)) if config else Settings()).updated(overrides)
    for name, value, declaration in settings.entries():
        _redeclare(node, name, value, _descriptor(declaration))
    return settings


def declare(node: Node, name: str, default: Any, description: str) -> Any:
    """For what one node is told at launch, and is no setting."""
    value = type(default)(node.get_parameter(name).value) if node.has_parameter(name) else default
    _redeclare(node, name, value, ParameterDescriptor(description=description, read_only=True))
    return value


def _redeclare(node: Node, name: str, value: Any, descriptor: ParameterDescriptor) -> None:
    if node.has_parameter(name):
        node.undeclare_parameter(name)
    node.declare_parameter(name, value, descriptor, ignore_override=True)


def _descriptor(declaration: Field[Any]) -> ParameterDescriptor:
    about = declaration.metadata
    descriptor = ParameterDescriptor(
        description=about["description"], additional_constraints=allowed_values(declaration), read_only=True
    )
    if type(declaration.default) is int:
        descriptor.integer_range = [IntegerRange(from_value=about["low"], to_value=about["high"])]
    elif type(declaration.default) is float:
        descriptor.floating_point_range = [
            FloatingPointRange(from_value=float(about["low"]), to_value=float(about["high"]))
        ]
    return descriptor
