"""One home for each law: all that covariates, regression errors and curved families need of it."""
