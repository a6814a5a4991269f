"""Rules over attributes, and the transmit policy that follows from them."""
