"""Every accepted form of data, turned into checked float64 arrays."""
