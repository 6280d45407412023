evaluation: {enabled: true}
