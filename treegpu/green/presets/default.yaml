# Rules for any sensor. Their features are measured against the scene itself: greenness runs from
# 0 on its bare ground to 1 on its lushest foliage, and tone is 0 for its mean foliage.
format: 1
relative: true
grey_step: 3
pixel_size_m: 0.5
segmentation:
  - {scale: 14, shape: 0.2, compactness: 0.5, weights: {pan: 1, greenness: 1}}
  - {scale: 26, shape: 0.3, compactness: 0.5, weights: {pan: 0.7, greenness: 1.3}}
classes:
  water:
    optional: true
    when:
      relative.nir: {below: [20, 35]}
      greenness: {below: [0, 0.15]}
      area_m2: {above: [150, 400], fixed: true}
  vegetation:
    when:
      greenness: {above: [0.28, 0.48]}
    classes:
      trees:
        when:
          width_m: {above: [1, 2], fixed: true}
          not: shadow
          or:
            - texture: {above: [0.12, 0.2]}
              tone: {below: [0.5, 1.0]}
            - texture: {above: [0.18, 0.26]}
              tone: {below: [0.9, 1.4]}
              compactness: {above: [0.35, 0.55], fixed: true}
            - texture: {above: [0.07, 0.13]}
              tone: {below: [-0.2, 0.2]}
      shadow:
        when:
          relative.pan: {below: [30, 45]}
          greenness: {below: [0.5, 0.7]}
          border.trees: {below: [0.2, 0.4]}
      little_vegetation:
        when:
          greenness: {below: [0.5, 0.65]}
          not: {or: [trees, shadow]}
      grass:
        when:
          not: {or: [trees, shadow, little_vegetation]}
  bare:
    when:
      not: {or: [vegetation, water]}
    classes:
      tree_shadow:
        when:
          relative.pan: {below: [35, 55]}
          greenness: {above: [0.1, 0.3]}
          border.trees: {above: [0.5, 0.7]}
      impervious:
        when: {not: tree_shadow}
cleanup:
  - {class: shadow, when: {border.trees: {above: 0.5}}, becomes: tree_shadow}
merge:
  grass: [grass]
  trees: [trees, tree_shadow]
  little_vegetation: [little_vegetation]
  grey: [impervious, shadow]
  water: [water]
overhang:
  greenness: {above: [0.5, 0.7]}
