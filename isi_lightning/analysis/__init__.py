"""Checks on a finished run. They return data; the pictures are in ``isi_lightning.report``."""
