"""Pickled solutions of earlier releases look for `StageRecord` here."""

from .trace import StageRecord

__all__ = ["StageRecord"]
