"""Model risk: what a policy loses under each model that its history can be fitted by."""
