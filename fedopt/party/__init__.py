"""A party: answers within its policy and budget, and survives being killed."""
