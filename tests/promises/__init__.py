"""The promise that a program written for a release keeps working. `.ci/promises` checks it."""
