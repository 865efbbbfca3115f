"""Stored bases: their container, their contents, and the checks on loading."""

from slod_fenicsx.storage.files import Stored, load, save

__all__ = ["Stored", "load", "save"]
