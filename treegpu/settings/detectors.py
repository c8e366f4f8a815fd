"""The registry of detectors. It holds their addresses, so that listing them imports nothing."""

# Each value of ``method``, and the module and class that implement it.
DETECTORS = {
    "learned": "treegpu.detect.methods.learned.detector:LearnedDetector",
    "blobs": "treegpu.detect.methods.blobs.detector:BlobDetector",
    "templates": "treegpu.detect.methods.templates.detector:TemplateDetector",
    "maxima": "treegpu.detect.methods.maxima:MaximaDetector",
}
