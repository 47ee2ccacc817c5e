"""Readers and writers of users' files. The extension picks the format."""

from streambary.formats.read import read_barycenter, read_measures, read_support
from streambary.formats.theta import check_theta_output, write_theta
from streambary.formats.write import check_output, write_result

__all__ = [
    "check_output",
    "check_theta_output",
    "read_barycenter",
    "read_measures",
    "read_support",
    "write_result",
    "write_theta",
]
