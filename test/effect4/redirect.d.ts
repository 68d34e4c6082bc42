export const redirect: (specifier: string, importer?: string) => string
