"""The estimators, one file each, behind the protocol in `base`."""
