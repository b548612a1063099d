"""The source papers' tables, regenerated through the public interface by `python -m papers`."""
