"""Reserved and learned flows: their paths, bookings, rules and quotas."""
