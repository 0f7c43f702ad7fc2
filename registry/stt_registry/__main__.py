"""``python -m stt_registry`` is the same as ``stt``."""

from stt_registry.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
