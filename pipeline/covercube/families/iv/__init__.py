"""The linear instrumental-variables model with normal errors (Kleibergen 2000)."""
