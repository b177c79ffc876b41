"""The learned codec: a matching pursuit whose words and step lengths are trained."""
