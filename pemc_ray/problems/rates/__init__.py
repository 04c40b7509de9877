"""Swaptions under Heath-Jarrow-Morton models of the forward curve."""
