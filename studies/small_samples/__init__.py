"""Tests and intervals that rest on few subjects, each against its nominal rate."""
