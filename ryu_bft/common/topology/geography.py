"""Delay from distance."""

from math import asin, cos, radians, sin, sqrt
from typing import NamedTuple

FIBRE_MS_PER_KM = 0.005
EARTH_RADIUS_KM = 6371.0


class Position(NamedTuple):
    latitude: float
    longitude: float


def fibre_delay_ms(km: float) -> float:
    return round(km * FIBRE_MS_PER_KM, 6)


def distance_km(a: Position, b: Position) -> float:
    """Along the great circle, by the haversine formula."""
    north, east = radians(b.latitude - a.latitude), radians(b.longitude - a.longitude)
    parallels = cos(radians(a.latitude)) * cos(radians(b.latitude))
    haversine = sin(north / 2) ** 2 + parallels * sin(east / 2) ** 2
    return 2 * EARTH_RADIUS_KM * asin(sqrt(min(1.0, haversine)))
