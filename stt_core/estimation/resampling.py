from stt_core.quantities import BOUNDS, check_level

__all__ = ["BOUNDS", "check_level"]
