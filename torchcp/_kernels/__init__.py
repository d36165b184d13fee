"""The primitives that visit entries, behind one dispatch point. `reference` defines them."""
