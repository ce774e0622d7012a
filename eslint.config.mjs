import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

const layers = [
  'collections',
  'http',
  'policy',
  'config',
  'copier',
  'cache',
  'proxy',
  'protocols',
  'client',
  'admin',
  'server',
  'cli',
  'bench',
  'test',
];

const layering = layers.slice(0, -1).map((layer, index) => ({
  files: [`${layer}/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${layers.slice(index + 1).join('|')})/`,
            message: `Imports point towards the start of: ${layers.join(', ')}.`,
          },
          ...(layer === 'policy' ? [{ regex: '^node:(?!crypto$)', message: 'Policy does no I/O.' }] : []),
        ],
      },
    ],
  },
}));

export default typescript.config(
  { ignores: ['dist', 'coverage', 'bench/results'] },
  js.configs.recommended,
  typescript.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: 'error' } },
  {
    files: ['**/*.ts', '**/*.tsx'],
    ignores: ['test/**'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
      '@typescript-eslint/await-thenable': 'error',
      '@typescript-eslint/no-unused-vars': ['error', { ignoreRestSiblings: true }],
    },
  },
  { files: ['test/**'], languageOptions: { globals: globals.jest } },
  layering,
);
