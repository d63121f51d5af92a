const { configs } = require('@eslint/js');
const globals = require('globals');

module.exports = [
  configs.recommended,
  { files: ['src/**/*.js', 'tests/meeting/*.js'], languageOptions: { globals: globals.browser } },
  { files: ['tests/providers/*.cjs'], languageOptions: { globals: globals.node } },
];
