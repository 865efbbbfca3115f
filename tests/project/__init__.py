"""Tests of the set-up scripts and of the Docker image."""
