"""Works out what a user's arrays mean."""
