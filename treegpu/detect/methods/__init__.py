"""One module or package for each detector. ``treegpu.settings.detectors`` lists them."""
