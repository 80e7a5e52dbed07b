"""minimize on functions of many kinds: beside its peers, and with each part switched off."""
