"""Readers and writers of users' files. The extension picks the format."""

from streambary.formats.read.measures import read_barycenter, read_measures
from streambary.formats.read.sides import read_support
from streambary.formats.write.barycenter import check_fits, check_output, write_result
from streambary.formats.write.frames import write_frames
from streambary.formats.write.plans import check_plans_output, write_plans
from streambary.formats.write.theta import check_theta_output, write_theta

__all__ = [
    "check_fits",
    "check_output",
    "check_plans_output",
    "check_theta_output",
    "read_barycenter",
    "read_measures",
    "read_support",
    "write_frames",
    "write_plans",
    "write_result",
    "write_theta",
]
