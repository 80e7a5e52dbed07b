"""The suites that switch off each rule of LayerwiseSLBA."""
